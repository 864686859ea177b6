from marglik.cli import main

raise SystemExit(main())
