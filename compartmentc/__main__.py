from compartmentc.cli.main import main

raise SystemExit(main())
