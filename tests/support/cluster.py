"""A real cluster on loopback."""

from contextlib import ExitStack, contextmanager

from tests.support.valkey import HOST, Valkey, credentials, free_port, wait_until

_SLOTS = 16384


class Node(Valkey):
    def __init__(self, folder, *, node_timeout, config=(), **options):
        self.bus_port = free_port()
        cluster = [
            "cluster-enabled yes",
            f"cluster-port {self.bus_port}",
            f"cluster-node-timeout {node_timeout}",
            "cluster-allow-replica-migration no",
        ]
        super().__init__(folder, config=[*cluster, *config], **options)

    def cluster(self, *words):
        return self.call("CLUSTER", *words)

    @property
    def id(self):
        return self.cluster("MYID")

    def is_up(self):
        return b"cluster_state:ok" in self.cluster("INFO")


class Cluster:
    """Three primaries. `primary` holds the namespace `sendgate`, and it alone has a `replica`."""

    def __init__(self, primaries, replica):
        self.primaries, self.replica = primaries, replica
        self.slot = primaries[0].cluster("KEYSLOT", "{sendgate}")
        self.primary = primaries[self.slot * len(primaries) // _SLOTS]
        self.others = [node for node in primaries if node is not self.primary]
        hosts = ",".join(f"{HOST}:{node.port}" for node in primaries)
        self.url = f"redis+cluster://{credentials(replica.password)}{hosts}"

    def can_fail_over(self):
        knows = (
            node.is_up() and node.cluster("REPLICAS", self.primary.id)
            for node in (*self.primaries, self.replica)
        )
        return self.primary.has_replica() and all(knows)

    def force_failover(self):
        """Without the primary's consent, or anybody's."""
        self.replica.cluster("FAILOVER", "TAKEOVER")

    def note_failover(self):
        """Waits until the replica has been promoted."""
        wait_until(self.replica.is_primary)
        self.primaries[self.primaries.index(self.primary)] = self.replica
        self.primary, self.replica = self.replica, self.primary

    def begin_move(self, source, target):
        target.cluster("SETSLOT", self.slot, "IMPORTING", source.id)
        source.cluster("SETSLOT", self.slot, "MIGRATING", target.id)

    def move_keys(self, source, target, count):
        """Whether there were any."""
        if keys := source.cluster("GETKEYSINSLOT", self.slot, count):
            login = ("AUTH", target.password) if target.password else ()
            source.call("MIGRATE", HOST, target.port, "", 0, 10_000, *login, "KEYS", *keys)
        return bool(keys)

    def finish_move(self, source, target):
        while self.move_keys(source, target, 1000):
            pass
        for node in (target, source):
            node.cluster("SETSLOT", self.slot, "NODE", target.id)


@contextmanager
def cluster(folder, *, node_timeout=1000, **options):
    with ExitStack() as stack:
        *primaries, replica = nodes = [
            stack.enter_context(Node(folder / f"node-{n}", node_timeout=node_timeout, **options))
            for n in range(4)
        ]
        bounds = [-(-n * _SLOTS // len(primaries)) for n in range(len(primaries) + 1)]
        for n, node in enumerate(nodes):
            node.cluster("SET-CONFIG-EPOCH", n + 1)
            if node is not replica:
                node.cluster("ADDSLOTSRANGE", bounds[n], bounds[n + 1] - 1)
        for n, node in enumerate(nodes):
            for other in nodes[:n]:
                node.cluster("MEET", HOST, other.port, other.bus_port)
        whole = Cluster(primaries, replica)
        wait_until(lambda: replica.cluster("REPLICATE", whole.primary.id))
        wait_until(whole.can_fail_over)
        yield whole
