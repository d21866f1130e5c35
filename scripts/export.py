from kerr_readout.apps.export import main

if __name__ == "__main__":
    main()
