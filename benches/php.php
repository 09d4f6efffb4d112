<?php

/** Times the extension beside php-memcached, which never connects here. `make bench` runs this. */

declare(strict_types=1);

use Ketama\Ring;

const ROUNDS = 21;
const SERVERS = 100;
const KEYS = 51_200;
const GROUP = 256;
const OPENS = 200;

/** @param array<string, callable(): mixed> $rows They take turns. */
$race = function (string $title, int $operations, array $rows): void {
    $times = [];
    for ($round = 0; $round < ROUNDS; $round++) {
        foreach ($rows as $name => $row) {
            $row();
            $start = hrtime(true);
            $row();
            $times[$name][] = (hrtime(true) - $start) / $operations;
        }
    }
    $median = function (array $values): float {
        sort($values);
        return $values[intdiv(ROUNDS, 2)];
    };
    echo "\n$title\n";
    foreach ($times as $name => $own) {
        $ratios = array_map(fn (float $first, float $time): float => $first / $time, reset($times), $own);
        printf("  %-44s%12.1f ns%9.2fx\n", $name, $median($own), $median($ratios));
    }
};

mt_srand(1);
$keys = array_map(fn (int $i): string => sprintf('user:%06d:', $i) . str_repeat('x', mt_rand(2, 23)), range(1, KEYS));
$memcached = new Memcached();
$memcached->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
[$servers, $text] = [[], "#ketama dialect=libmemcached\n"];
for ($i = 1; $i <= SERVERS; $i++) {
    $servers["127.0.0.$i:11212"] = $weight = 100 * mt_rand(1, 10);
    $memcached->addServer("127.0.0.$i", 11212, $weight);
    $text .= "127.0.0.$i:11212 $weight\n";
}
$ring = Ring::fromArray($servers, 'libmemcached');
foreach ($ring->group($keys) as $address => $group) {
    foreach ($group as $key) {
        ['host' => $host, 'port' => $port] = $memcached->getServerByKey($key);
        if ("$host:$port" !== $address || $ring->lookup($key) !== $address) {
            throw new RuntimeException("the clients disagree on $key");
        }
    }
}

[$down, $batches] = [[array_key_first($servers)], array_chunk($keys, GROUP)];
$race('PHP, ' . SERVERS . ' servers, a key', KEYS, [
    'php-memcached getServerByKey' => function () use ($memcached, $keys): void {
        foreach ($keys as $key) {
            $memcached->getServerByKey($key);
        }
    },
    'our lookup' => function () use ($ring, $keys): void {
        foreach ($keys as $key) {
            $ring->lookup($key);
        }
    },
    'our lookup, one server down' => function () use ($ring, $keys, $down): void {
        foreach ($keys as $key) {
            $ring->lookup($key, $down);
        }
    },
    'our group, ' . GROUP . ' keys at a time' => function () use ($ring, $batches): void {
        foreach ($batches as $batch) {
            $ring->group($batch);
        }
    },
    'our group, all keys at once' => fn (): array => $ring->group($keys),
]);

$file = tmpfile();
fwrite($file, $text);
$path = stream_get_meta_data($file)['uri'];
$race('PHP, ' . SERVERS . ' servers, the ring of an unchanged list', OPENS, [
    'fromFile' => function () use ($path): void {
        for ($i = 0; $i < OPENS; $i++) {
            Ring::fromFile($path);
        }
    },
    'fromArray' => function () use ($servers): void {
        for ($i = 0; $i < OPENS; $i++) {
            Ring::fromArray($servers, 'libmemcached');
        }
    },
]);

$cycle = fn (int $count): callable => function () use ($servers, $count): void {
    for ($i = 0; $i < OPENS; $i++) {
        Ring::fromArray($servers + ['127.0.1.' . $i % $count . ':11212' => 100], 'libmemcached');
    }
};
$race('PHP, fromArray, cycling through lists of ' . SERVERS . ' servers', OPENS, [
    '16 lists' => $cycle(16),
    '17 lists' => $cycle(17),
    '100 lists' => $cycle(100),
    '200 lists' => $cycle(200),
]);

$list = array_map(fn (string $address): array => [...explode(':', $address), $servers[$address]], array_keys($servers));
$attached = new Memcached();
Ketama\attach($attached, $path);
$quickFile = tmpfile();
fwrite($quickFile, str_replace('libmemcached', 'stable hash=xxh3', preg_replace('/ \d+$/m', '', $text)));
$quick = new Memcached();
Ketama\attach($quick, stream_get_meta_data($quickFile)['uri']);
$askAll = fn (Memcached $client): callable => function () use ($client, $keys): void {
    foreach ($keys as $key) {
        $client->getServerByKey($key);
    }
};
$race('php-memcached, ' . SERVERS . ' servers, getServerByKey', KEYS, [
    'with its own ketama' => $askAll($memcached),
    'attached' => $askAll($attached),
    'attached, to a file with hash=xxh3' => $askAll($quick),
]);
$race('php-memcached, a new client with ' . SERVERS . ' servers', OPENS, [
    'with its own ketama' => function () use ($list): void {
        for ($i = 0; $i < OPENS; $i++) {
            $client = new Memcached();
            $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
            $client->addServers($list);
        }
    },
    'attached' => function () use ($path): void {
        for ($i = 0; $i < OPENS; $i++) {
            Ketama\attach(new Memcached(), $path);
        }
    },
    'attaching the same client again' => function () use ($attached, $path): void {
        for ($i = 0; $i < OPENS; $i++) {
            Ketama\attach($attached, $path);
        }
    },
]);

$large = tmpfile();
fwrite($large, implode(array_map(fn (int $port): string => "127.0.0.1:$port 1\n", range(1, 1000))));
$largePath = stream_get_meta_data($large)['uri'];
$race('An unchanged file of 1000 servers', OPENS, [
    'opening it' => function () use ($largePath): void {
        for ($i = 0; $i < OPENS; $i++) {
            Ring::fromFile($largePath);
        }
    },
    'attaching the same client again' => function () use ($attached, $largePath): void {
        for ($i = 0; $i < OPENS; $i++) {
            Ketama\attach($attached, $largePath);
        }
    },
]);
