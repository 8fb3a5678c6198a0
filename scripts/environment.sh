# Sourced by the other scripts. Sets $root, and offers `use_environment EXTRAS`, which installs the
# project with those extras into .venv and puts that first on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# uv installs several times faster than pip. It does not read pip's settings, though, so pip does
# the work if those say where packages come from, and also if uv fails.
install_into() {
  local pip=("$1/bin/pip" --disable-pip-version-check) settings
  local pinned=(--quiet --constraint constraints.txt)
  settings=$("${pip[@]}" config list)
  if [[ $settings != *index* ]] && "${pip[@]}" install "${pinned[@]}" uv; then
    "$1/bin/uv" pip install --python "$1" "${pinned[@]}" "${@:2}" && return
  fi
  "${pip[@]}" install "${pinned[@]}" "${@:2}"
}

use_environment() {
  local venv=$root/.venv python=${PYTHON:-python3} stamp
  stamp=$venv/installed-$1-$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum | cut -d' ' -f1)
  if [[ ! -e $stamp ]]; then
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
      { echo "streamdeen needs Python 3.11 or later; name one in \$PYTHON" >&2; exit 2; }
    echo "Installing into $venv (once; TensorFlow is large)" >&2
    [[ -x $venv/bin/pip ]] || "$python" -m venv "$venv"
    (cd "$root" && install_into "$venv" --editable ".[$1]" >&2)
    touch "$stamp"
  fi
  export PATH=$venv/bin:$PATH
}
