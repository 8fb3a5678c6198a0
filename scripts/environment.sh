# Sourced by the other scripts. Sets $root, and offers `use_environment EXTRAS`, which installs the
# project with those extras into .venv and puts that first on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
  local venv=$root/.venv python=${PYTHON:-python3} stamp
  stamp=$venv/installed-$1-$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum | cut -d' ' -f1)
  if [[ ! -e $stamp ]]; then
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
      { echo "streamdeen needs Python 3.11 or later; name one in \$PYTHON" >&2; exit 2; }
    echo "Installing into $venv (once; TensorFlow is large)" >&2
    [[ -x $venv/bin/pip ]] || "$python" -m venv "$venv"
    (cd "$root" && "$venv/bin/pip" install --quiet --disable-pip-version-check \
      --constraint constraints.txt --editable ".[$1]" >&2)
    touch "$stamp"
  fi
  export PATH=$venv/bin:$PATH
}
