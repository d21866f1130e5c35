from kerr_readout.cli import export

if __name__ == "__main__":
    export()
