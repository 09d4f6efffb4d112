<?php

$client = new Memcached();
$client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
foreach (file('live.list', FILE_IGNORE_NEW_LINES) as $server) {
    $client->addServer(...explode(':', $server));
}

(require __DIR__ . '/work.php')($client, $argv[1] ?? 'read');
