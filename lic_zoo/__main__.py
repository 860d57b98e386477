from lic_zoo._cli.main import main

if __name__ == "__main__":
    main()
