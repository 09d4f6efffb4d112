<?php

// Written against release 2.2.0. Never edit it to suit a later one.

use Ketama\Ring;

$paths = array_slice($argv, 1);
$rings = array_map(fn ($path) => Ring::fromText(file_get_contents($path)), $paths);
$rings[] = Ring::fromArray(['a:1' => 2, 'b:1' => 1, 'c:1' => 1], 'stable', zones: ['a:1' => 'x', 'b:1' => 'x']);
foreach ($rings as $ring) {
    echo json_encode([$ring->fingerprint(), $ring->shares(), $ring->replicas('user:1', 2)]), "\n";
}
$client = new Memcached();
foreach ($paths as $path) {
    Ketama\attach(client: $client, filename: $path);
    echo implode(' ', array_map(fn ($key) => $client->getServerByKey($key)['port'], range('a', 'p'))), "\n";
}
var_dump(@$client->addServer('127.0.0.1', 9), count($client->getServerList()));
