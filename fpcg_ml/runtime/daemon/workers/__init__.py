"""The processes that compute. The daemon itself keeps the sockets, the logs and the page.

In the daemon, each stream's `feed` asks a worker of the `pool` through its `link`, within the `capacity`.
In a `worker`, each stream is a `monitor`. `messages` pass between the two, so the daemon loads no stage.
"""
