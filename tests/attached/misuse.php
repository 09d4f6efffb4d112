<?php

// Prints what each misuse leads to. Nothing here connects.

set_error_handler(function (int $level, string $message): void {
    echo "warning: $message\n";
});
$attach = function (object $client, string $text): void {
    file_put_contents($file = md5($text), $text);
    try {
        Ketama\attach($client, $file);
    } catch (Throwable $thrown) {
        echo $thrown::class, ': ', str_replace(getcwd() . "/$file", 'FILE', $thrown->getMessage()), "\n";
    }
};

// More servers than libmemcached's own ring can have.
$text = implode(array_map(fn ($port) => "127.0.0.1:$port 1\n", range(1, 300)));
$client = new class ('pool') extends Memcached {
};
$attach($client, $text);
$attach($client, "a,b 1\n");
$attach($client, "::1:80 1\n");
$attach($client, '');
$results = [
    $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true),
    $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, false),
    $client->setOption(Memcached::OPT_DISTRIBUTION, Memcached::DISTRIBUTION_CONSISTENT),
    $client->setOption(Memcached::OPT_HASH, Memcached::HASH_CRC),
    $client->setOption(value: true, option: Memcached::OPT_SORT_HOSTS),
    $client->setOptions($options = [Memcached::OPT_HASH => 1, Memcached::OPT_CONNECT_TIMEOUT => 77]),
    $client->addServer('127.0.0.1', 999),
    $client->addServers([['127.0.0.1', 999]]),
    $client->setBucket([0], null, 0),
    $client->setOption(Memcached::OPT_SORT_HOSTS, false),
];
echo json_encode([$results, count($options), $client->getOption(Memcached::OPT_CONNECT_TIMEOUT)]), "\n";
$ring = Ketama\Ring::fromFile(md5($text));
$strays = fn ($key) => "127.0.0.1:{$client->getServerByKey("$key")['port']}" !== $ring->lookup("$key");
echo count(array_filter(range(0, 999), $strays)), " keys stray\n";

// Another object for the same client is being set up, and is then used without an attach.
$other = new Memcached('pool');
$results = [$other->setOption(Memcached::OPT_HASH, Memcached::HASH_CRC), count($other->getServerList())];
$other->resetServerList();
$other->setOptions([Memcached::OPT_HASH => Memcached::HASH_CRC]);
$other->addServer('127.0.0.1', 7);
$results[] = array_column($other->getServerList(), 'port');
echo json_encode([...$results, $other->getOption(Memcached::OPT_HASH), Ketama\status($other)]), "\n";

$attach($client, $text);
$client->resetServerList();
echo json_encode([$client->addServer('127.0.0.1', 9), $client->setOption(Memcached::OPT_SORT_HOSTS, true)]), "\n";
$attach($client, "127.0.0.1:1 1\n");
$attach((new ReflectionClass(Memcached::class))->newInstanceWithoutConstructor(), $text);
$attach(new stdClass(), $text);
