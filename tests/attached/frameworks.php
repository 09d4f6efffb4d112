<?php

// A request of an application on each framework, with the manual's recipe or without it.
// It stores some keys, and prints where they went and the ring in use.
// phpcs:disable PSR1.Files.SideEffects -- wp-config.php defines constants among its code too.

use Illuminate\Cache\CacheServiceProvider;
use Illuminate\Config\Repository;
use Illuminate\Foundation\Application;
use Symfony\Component\Cache\Adapter\MemcachedAdapter;

require 'Symfony/Component/Cache/autoload.php';
require 'Illuminate/autoload.php';
$recipes = __DIR__ . '/../../examples/frameworks';
$file = $_GET['file'] ?? null;
$servers = array_map(fn ($address) => explode(':', $address), explode(',', $_GET['servers']));
// As both frameworks do.
set_error_handler(fn (int $level, string $message) => $level === E_DEPRECATED ?: throw new ErrorException($message));

if ($_GET['framework'] === 'symfony') {
    require "$recipes/symfony.php";
    $names = array_map(fn ($server) => "memcached://$server[0]:$server[1]", $servers);
    $client = $file
        ? App\Cache\AttachedClient::create($file)
        : MemcachedAdapter::createConnection($names, ['persistent_id' => 'app']);
    $cache = new MemcachedAdapter($client);
    $store = fn ($key) => $cache->save($cache->getItem($key)->set($key));
} elseif ($_GET['framework'] === 'laravel') {
    require "$recipes/laravel.php";
    $app = new Application();
    $app->instance('config', new Repository(['cache' => ['ketama_file' => $file, 'stores' => ['memcached' => [
        'driver' => 'memcached',
        'persistent_id' => 'app',
        'options' => [Memcached::OPT_LIBKETAMA_COMPATIBLE => true],
        'servers' => array_map(fn ($one) => ['host' => $one[0], 'port' => $one[1], 'weight' => 1], $servers),
    ]]]]));
    $app->register(CacheServiceProvider::class);
    $file && $app->register(App\Providers\KetamaProvider::class);
    $client = $app['cache']->store('memcached')->getMemcached();
    $store = fn ($key) => $app['cache']->store('memcached')->forever($key, $key);
} else {
    define('WP_KETAMA_FILE', $file);
    $client = (new class ($servers, $file ? "$recipes/wordpress.php" : null) {
        public Memcached $m;

        public function __construct(array $servers, ?string $recipe)
        {
            $this->m = new Memcached('app');
            $this->m->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
            $recipe || $this->m->resetServerList();
            $this->m->addServers($servers);
            $recipe && require $recipe;
        }
    })->m;
    $store = fn ($key) => $client->set($key, $key);
}
$keys = array_map(fn ($number) => "key$number", range(0, 99));
count(array_filter($keys, $store)) === 100 || throw new Exception('not stored');
echo json_encode(Ketama\status($client));
