from streamdeen.cli import main

raise SystemExit(main())
