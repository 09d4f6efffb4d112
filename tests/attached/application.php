<?php

// One run of an application with a stock client. It keeps the right values in database.json, and
// prints how many reads missed, and how many were stale.

[, $list, $action] = $argv;
$client = new Memcached();
$client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
foreach (file($list, FILE_IGNORE_NEW_LINES) as $server) {
    $client->addServer(...explode(':', $server));
}

$database = $action === 'store' ? [] : json_decode(file_get_contents('database.json'), true);
$found = $client->getMulti(array_keys($database)) ?: [];
$misses = count(array_diff_key(array_filter($database), $found));
$stale = count(array_diff_assoc($found, $database));

foreach (range(1, ['store' => 500, 'write' => 20, 'read' => 1][$action]) as $number) {
    $key = 'user:' . ($action === 'store' ? $number : random_int(1, 500));
    if ($action === 'write' && $number % 4 === 0) {
        $database[$key] = null;
        $client->delete($key);
    } elseif ($action !== 'read') {
        $database[$key] = bin2hex(random_bytes(8));
        $client->set($key, $database[$key]);
    }
}
file_put_contents('database.json', json_encode($database));
echo "$misses $stale";
