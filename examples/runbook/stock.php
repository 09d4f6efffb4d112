<?php

$client = new Memcached();
$client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
$client->addServers([['127.0.0.1', 21211], ['127.0.0.1', 21212], ['127.0.0.1', 21213]]);

(require __DIR__ . '/work.php')($client, $argv[1] ?? 'read');
