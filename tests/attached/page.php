<?php

// An application's page, for tests/system/attach.rs. Its settings come in the query.

if (isset($_GET['session'])) {
    ini_set('session.save_handler', $_GET['handler']);
    ini_set('session.save_path', $_GET['path']);
    session_id($_GET['session']);
    session_start();
    echo $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
    echo isset($_GET['status']) ? json_encode(Ketama\status()) : '';
    return;
}

$client = new Memcached($_GET['id'] ?? '');
// libmemcached 1.0.18 refuses false.
isset($_GET['failover']) && $client->setOption(Memcached::OPT_REMOVE_FAILED_SERVERS, true);
$client->setOption(Memcached::OPT_SERVER_FAILURE_LIMIT, 1);
if (isset($_GET['file'])) {
    Ketama\attach($client, $_GET['file']);
} elseif (!$client->getServerList()) {
    $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
    $client->addServers(array_map(fn ($address) => explode(':', $address), explode(',', $_GET['servers'])));
}
$keys = array_map(fn ($number) => "key:$number", range(0, $_GET['keys'] - 1));
echo match ($_GET['do']) {
    'set' => implode(' ', array_filter($keys, fn ($key) => !$client->set($key, $key))),
    'miss' => implode(' ', array_diff($keys, $client->getMulti($keys))),
    'memory' => $client->get('key:0') ? explode(' ', file_get_contents('/proc/self/statm'))[1] : '',
};
