from kerr_readout.apps.reproduce import main

if __name__ == "__main__":
    main()
