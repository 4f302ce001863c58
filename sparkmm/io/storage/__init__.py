"""File systems: which one a path is on, who can reach it, and how bytes get there and back.

A *system* is one of three things, all of which answer to the names of pyarrow's methods:

- a file system of pyarrow's, which the driver and the tasks open for themselves;
- `systems.OnServer`, which only the tasks of a Spark Connect server can open;
- `engine.SparkFileSystem`, which only Spark reaches.
"""
