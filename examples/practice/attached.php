<?php

$client = new Memcached();
Ketama\attach($client, 'live.servers');

(require __DIR__ . '/work.php')($client, $argv[1] ?? 'read');
