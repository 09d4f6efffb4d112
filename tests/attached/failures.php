<?php

// Takes the failure limit, then a server file or else a list. It asks for one key until a set
// succeeds, and prints each result. The key's server, the first, is dead.

[, $limit, $file] = $argv;
$addresses = array_keys(Ketama\Ring::fromFile($file)->servers());
$client = new Memcached();
$client->setOption(Memcached::OPT_REMOVE_FAILED_SERVERS, true);
$client->setOption(Memcached::OPT_SERVER_FAILURE_LIMIT, (int) $limit);
$client->setOption(Memcached::OPT_RETRY_TIMEOUT, 1);
$client->setOption(Memcached::OPT_DEAD_TIMEOUT, 100);
$client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
$client->addServers(array_map(fn ($address) => explode(':', $address), $addresses));
if ($argv[3] === 'attached') {
    Ketama\attach($client, $file);
}
for ($key = 0; implode(':', array_slice($client->getServerByKey("$key"), 0, 2)) !== $addresses[0]; $key++) {
    continue;
}
for ($tries = 0; $tries < 10 && !$client->set("$key", 'x'); $tries++) {
    echo $client->getResultCode() === Memcached::RES_SERVER_MARKED_DEAD ? 'dead ' : 'failed ';
    usleep(2_100_000);
}
