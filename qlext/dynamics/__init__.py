"""The models, one a folder, each behind the interface of `qlext.montecarlo.dynamics`."""
