"""As ask.php, for the Python clients."""

import sys

dialect, _, *words = sys.argv[1:]
servers = list(zip(words[::2], map(int, words[1::2])))

if dialect == "uhashring":
    import uhashring

    ask = uhashring.HashRing(dict(servers), hash_fn="ketama").get_node
else:
    import memcache

    memcache._Host.connect = lambda _: True
    client = memcache.Client(servers)

    def ask(key):
        return "{}:{}".format(*client._get_server(key.encode())[0].address)


for line in sys.stdin.buffer:
    print(ask(line.decode().removesuffix("\n")))
