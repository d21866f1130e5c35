from kerr_readout.cli.acquire import main

if __name__ == "__main__":
    main()
