"""Runs any sampler, with devices, processes, checkpoints and convergence checks. Private.

Four words describe the work, and docs/development.md shows how they meet:

- A `Job` asks for some draws from each of several chains of one `Sampler`.
- A `Run` is what a job gives: the draws, and where the chains now stand.
- A `Chunk` is a few draws of one chain. A device takes a slow one in slices of about half a second.
- A `Plan` is a generator that runs jobs one after another, and decides on the host what comes next.
"""
