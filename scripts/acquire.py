from kerr_readout.cli import acquire

if __name__ == "__main__":
    acquire()
