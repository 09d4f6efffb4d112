<?php

// What the practice application does with its client: `store` 1,000 items, or `read` them back.

return function (Memcached $client, string $action): void {
    $keys = array_map(fn (int $number): string => "user:$number", range(1, 1000));
    if ($action === 'store') {
        echo $client->setMulti(array_combine($keys, $keys)) ? "stored 1000 items\n" : "could not store\n";
    } else {
        $hits = count($client->getMulti($keys) ?: []);
        printf("%d hits, %d misses\n", $hits, count($keys) - $hits);
    }
};
