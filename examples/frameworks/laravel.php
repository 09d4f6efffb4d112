<?php

namespace App\Providers;

use Illuminate\Cache\MemcachedConnector;
use Illuminate\Support\ServiceProvider;

final class KetamaProvider extends ServiceProvider
{
    public function register(): void
    {
        $this->app->extend('memcached.connector', fn () => new class extends MemcachedConnector {
            public function connect(array $servers, $connectionId = null, array $options = [], array $credentials = [])
            {
                $client = parent::connect($servers, $connectionId, $options, $credentials);
                \Ketama\attach($client, config('cache.ketama_file'));
                return $client;
            }
        });
    }
}
