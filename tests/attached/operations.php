<?php

// Usage: operations.php FILE... Stores keys by every means, each file under a prefix of its own.

foreach (array_slice($argv, 1) as $turn => $file) {
    $client = new Memcached($turn % 3 ? '' : 'persistent');
    $client->setOptions([
        Memcached::OPT_BINARY_PROTOCOL => $turn % 2,
        Memcached::OPT_TCP_NODELAY => true,
        Memcached::OPT_PREFIX_KEY => "$turn.",
    ]);
    Ketama\attach($client, $file);
    $items = array_fill_keys(array_map(fn ($number) => "key:$number", range(0, 29)), ['serialized']);
    $client->setMulti($items);
    $client->setByKey('key:0', 'beside', 1);
    $client->add('key:30', 1);
    $read = [$client->getMulti(array_keys($items)) == $items, $client->getByKey('key:0', 'beside')];
    if ([...$read, $client->increment('key:30')] != [true, 1, 2]) {
        throw new RuntimeException("$file: {$client->getResultMessage()}");
    }
}
