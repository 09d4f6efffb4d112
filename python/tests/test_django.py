"""Keys that Django writes, on real memcached. `make test` starts the servers."""

import os
import subprocess

import pytest
from django.core.cache.backends.memcached import PyMemcacheCache
from pymemcache.client import Client

import ketama

pytestmark = pytest.mark.skipif("KETAMA_SERVERS" not in os.environ, reason="run by `make test`")

BY_OUR_EXTENSION = """
$ring = ketama_roll($argv[1]);
foreach (file('php://stdin', FILE_IGNORE_NEW_LINES) as $key) {
    $address = ketama_get_server($key, $ring)['ip'];
    ($clients[$address] ??= new Memcached())->getServerList() or $clients[$address]->addServer(...explode(':', $address));
    echo $clients[$address]->get($key), "\\n";
}
"""  # noqa: E501
BY_PHP_MEMCACHED = """
$client = new Memcached();
$client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, $argv[1] == 'libmemcached');
$client->addServers(array_map(fn ($address) => explode(':', $address), array_slice($argv, 2)));
foreach (file('php://stdin', FILE_IGNORE_NEW_LINES) as $key) {
    echo $client->get($key), "\\n";
}
"""


def run(*command, lines=()):
    text = "".join(f"{line}\n" for line in lines)
    return subprocess.run(command, input=text, text=True, stdout=subprocess.PIPE, check=True).stdout


@pytest.mark.parametrize("dialect", ["planned", "libmemcached", "libmemcached-modula"])
def test_php_and_the_command_find_what_django_wrote(dialect, write):
    servers, command = os.environ["KETAMA_SERVERS"].split(), os.environ["KETAMA_COMMAND"]
    if dialect == "planned":
        weighted = [f"{server} {weight}" for weight, server in enumerate(servers, 1)]
        path = write(run(command, "plan", "-", lines=weighted))
        hasher = ketama.hasher(file=path)
        php = ["-d", f"extension={os.environ['KETAMA_PHP_MODULE']}", "-r", BY_OUR_EXTENSION, path]
    else:
        path = write("\n".join([f"#ketama dialect={dialect}", *servers]))
        hasher = ketama.hasher(dialect)
        php = ["-r", BY_PHP_MEMCACHED, dialect, *servers]

    cache = PyMemcacheCache(servers, {"OPTIONS": {"hasher": hasher}, "KEY_PREFIX": dialect})
    values = {f"key{number}": f"value{number}".encode() for number in range(1000)}
    assert cache.set_many(values) == [] and cache.get_many(values) == values
    cache.close()

    keys, expected = [cache.make_key(key) for key in values], list(values.values())
    assert run("php", *php, lines=keys).encode().splitlines() == expected
    clients = {server: Client(server) for server in servers}
    placed = [line.split("\t") for line in run(command, "lookup", path, lines=keys).splitlines()]
    assert [clients[server].get(key) for key, server in placed] == expected
    assert len({server for _, server in placed}) == len(servers)
    for client in clients.values():
        client.close()
