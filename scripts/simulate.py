from kerr_readout.cli import simulate

if __name__ == "__main__":
    simulate()
