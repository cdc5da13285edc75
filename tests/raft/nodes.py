"""Real groups in one event loop, on real files and loopback sockets."""

import asyncio

import msgspec
from aiohttp import web

from millpond.cluster.raft import Group, Peers, Timing

SECRET = b"the secret of this test cluster"
# The members share a process, and when that stalls, none of them must take it for the leader's silence.
_PATIENT = {"election_timeout": 600, "read_timeout": 600, "transfer_timeout": 600}


async def until(condition):
    async with asyncio.timeout(60):
        while not (result := condition()):
            await asyncio.sleep(0.002)
    return result


class ListMachine:
    def __init__(self):
        self.commands = []
        self.restored = []

    def apply(self, index, term, command):
        self.commands.append(command)
        return len(self.commands)

    def skip(self, index, term):
        pass

    def restore(self, index, term, snapshot):
        self.commands = msgspec.msgpack.decode(snapshot)
        self.restored.append(index)

    def snapshot(self):
        return msgspec.msgpack.encode(self.commands)


class Node:
    def __init__(self, name, directory, secret=SECRET):
        self.name = name
        self.directory = directory
        self.secret = secret
        self.group = None

    async def listen(self):
        self.peers = Peers(self.name, self.secret)
        app = web.Application()
        app.router.add_get(Peers.PATH, self.peers.accept)
        self.runner = web.AppRunner(app)
        await self.runner.setup()
        await web.TCPSite(self.runner, "127.0.0.1", 0).start()
        self.port = self.runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}"

    async def start(self, members, timing):
        self.machine = ListMachine()
        self.group = Group(1, members, self.directory, self.machine, self.peers, timing)
        await self.group.start()

    async def stop(self):
        if self.group is not None:
            await self.group.stop()
        await self.peers.close()
        await self.runner.cleanup()

    def write(self, command):
        return self.group.propose(command, self.group.term)


class Nodes:
    def __init__(self, root):
        self.root = root
        self.all = []
        self.running = []

    async def listen(self, name, secret=SECRET):
        node = Node(name, self.root / name, secret)
        await node.listen()
        self.all.append(node)
        self.running.append(node)
        return node

    async def form(self, size, **timing):
        self.members = list("abcde"[:size])
        self.timing = Timing(**_PATIENT | timing)
        for name in self.members:
            Group.initialize((await self.listen(name)).directory)
        self.introduce()
        for node in self.all:
            await node.start(self.members, self.timing)
        return await self.leader()

    def introduce(self):
        for node in self.running:
            for other in self.running:
                node.peers.set_address(other.name, other.url)

    async def leader(self):
        def agreed():
            groups = [node.group for node in self.running if node.group.failure is None]
            leaders = [node for node in self.running if node.group.is_leader]
            return leaders and all(group.leader == leaders[0].name for group in groups) and leaders[0]

        return await until(agreed)

    def followers(self):
        return [node for node in self.running if not node.group.is_leader]

    async def stop(self, node):
        self.running.remove(node)
        await node.stop()

    async def start(self, node):
        await node.listen()
        await node.start(self.members, self.timing)
        self.running.append(node)
        self.introduce()

    async def close(self):
        for node in list(self.running):
            await self.stop(node)
