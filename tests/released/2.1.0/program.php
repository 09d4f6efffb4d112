<?php

// Written against release 2.1.0. Never edit it to suit a later one.

use Ketama\Ring;

$rings = array_map(Ring::fromFile(...), array_slice($argv, 1));
$rings[] = Ring::fromArray([0 => 'a:1', 2 => 'b:1', 5 => 'c:1'], 'stable hash=xxh3');
$rings[] = Ring::fromArray(['a:1' => 2, 'b:1' => 1, 'c:1' => 1], 'pecl-memcache key_suffix=-0');
foreach ($rings as $ring) {
    $down = ['east', array_key_last($ring->servers()), 'unknown:1'];
    echo json_encode([
        $ring->servers(),
        array_map(fn ($key) => $ring->lookup("$key", $down), range(1, 8)),
        $ring->group(range(1, 8), $down),
        $ring->replicas('user:1', 3),
        $ring->replicas(key: 'user:1', count: 3, down: $down),
        $ring->warnings(),
    ]), "\n";
}
