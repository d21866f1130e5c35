from kerr_readout.apps.benchmark import main

if __name__ == "__main__":
    main()
