from ._cli import main

if __name__ == "__main__":  # the workers of a scan import this module too
    raise SystemExit(main())
