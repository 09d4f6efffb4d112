<?php

namespace App\Cache;

use Symfony\Component\Cache\Adapter\MemcachedAdapter;

final class AttachedClient
{
    public static function create(string $file): \Memcached
    {
        // attach() replaces this address before anything connects.
        $client = MemcachedAdapter::createConnection('memcached://127.0.0.1', ['persistent_id' => 'app']);
        \Ketama\attach($client, $file);
        return $client;
    }
}
