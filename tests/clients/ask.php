<?php

// Usage: ask.php DIALECT HASH ADDRESS WEIGHT... Prints the real client's server for each key of
// standard input. Nothing is connected to.

use Predis\Cluster\Distributor\HashRing;
use Predis\Cluster\Distributor\KetamaRing;
use Predis\Cluster\PredisStrategy;

[, $dialect, $hash] = $argv;
$servers = array_chunk(array_slice($argv, 3), 2);
$split = fn ($address) => $address[0] === '/' ? ["unix://$address", 0] : explode(':', $address);

if (str_starts_with($dialect, 'predis')) {
    require 'Predis/autoload.php';
    $ring = $dialect === 'predis' ? new HashRing() : new KetamaRing();
    foreach ($servers as [$address, $weight]) {
        $ring->add($address, $weight);
    }
    $ask = fn ($key) => $ring->getBySlot((new PredisStrategy($ring))->getSlotByKey($key));
} elseif (str_starts_with($dialect, 'pecl')) {
    ini_set('memcache.hash_strategy', $dialect === 'pecl-memcache' ? 'consistent' : 'standard');
    ini_set('memcache.hash_function', str_starts_with($hash, 'fnv') ? 'fnv' : 'crc32');
    $client = new Memcache();
    foreach ($servers as [$address, $weight]) {
        $client->addServer(...$split($address), ...[false, (int) $weight]);
    }
    $ask = fn ($key) => preg_replace('~^unix://(.*):0$~', '$1', $client->findServer($key));
} else {
    $client = new Memcached();
    $client->setOption(Memcached::OPT_BINARY_PROTOCOL, true);
    if ($dialect === 'libmemcached') {
        $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
    } elseif ($dialect === 'libmemcached-consistent') {
        $client->setOption(Memcached::OPT_DISTRIBUTION, Memcached::DISTRIBUTION_CONSISTENT);
    }
    // In the order of libmemcached's memcached_hash_t.
    $hashes = 'one_at_a_time md5 crc32 fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 hsieh murmur jenkins';
    if ($hash !== '') {
        $client->setOption(Memcached::OPT_HASH, array_search($hash, explode(' ', $hashes))) or exit(1);
    }
    foreach ($servers as [$address, $weight]) {
        $client->addServer(...$split($address), ...[(int) $weight]);
    }
    $ask = fn ($key) => vsprintf('%s:%d', $client->getServerByKey($key));
}

foreach (file('php://stdin', FILE_IGNORE_NEW_LINES) as $key) {
    echo $ask($key), "\n";
}
