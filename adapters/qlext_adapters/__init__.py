"""The edges of qlext: QuantLib, quote sheets and executors. Nothing here imports qlext."""
