"""`python -m dpdncv_cli` is the `dpdncv` command."""

from dpdncv_cli.cli.main import main

if __name__ == "__main__":
    main()
