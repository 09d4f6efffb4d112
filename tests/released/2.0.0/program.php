<?php

// Written against release 2.0.0. Never edit it to suit a later one.

use Ketama\Ring;

$continuum = ketama_roll(filename: $argv[1]);
echo get_resource_type($continuum), json_encode(ketama_get_server(key: '42', continuum: $continuum)), "\n";
ob_start();
ketama_print_continuum($continuum);
echo md5(ob_get_clean()), json_encode(ketama_error()), "\n";
ketama_destroy($continuum);

$rings = [
    Ring::fromFile(filename: $argv[1]),
    Ring::fromArray(['10.0.0.1:11211' => 600, '10.0.0.2:11211' => '300', '10.0.0.3:11211' => 100]),
    Ring::fromArray(servers: ['10.0.0.1:11211', 'b:1', 'c:1'], dialect: 'twemproxy hash=md5'),
    Ring::fromArray(['10.0.0.1:11211:3', 'tcp://host:11211?weight=2', 'a:1,b:1']),
];
foreach ($rings as $ring) {
    $down = [array_key_first($ring->servers())];
    echo json_encode([
        $ring->servers(),
        array_map(fn ($key) => $ring->lookup("$key"), range(1, 8)),
        array_map(fn ($key) => $ring->lookup(key: "$key", down: $down), range(1, 8)),
        $ring->group([1, 'two', "th\0ree", 4, 5, 6]),
        $ring->group(keys: range(1, 8), down: $down),
        $ring->replicas(key: 'user:1', count: 3),
        is_array($ring->warnings()),
    ]), "\n";
}
try {
    ketama_roll('missing');
} catch (Ketama\Exception $failure) {
    echo get_parent_class($failure), ' ', strstr($failure->getMessage(), ':', true), "\n";
}
