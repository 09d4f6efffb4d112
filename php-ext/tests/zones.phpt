--TEST--
Zones, and replicas with servers down
--EXTENSIONS--
ketama
--FILE--
<?php
require __DIR__ . '/common.inc';
$ring = Ketama\Ring::fromFile(server_file("#ketama dialect=stable\na1 zone=a\na2 zone=a\nb1 zone=b\nb2 zone=b\nc1 zone=c\n"));
$seen = [];
foreach (range(1, 200) as $key) {
    foreach ([[], ['b1'], ['a'], ['zone=a']] as $down) {
        $zones = array_map(fn ($address) => $address[0], $ring->replicas("$key", 3, down: $down));
        sort($zones);
        $seen[implode($down) . ' down: ' . implode($zones)] = true;
        $ring->lookup("$key", $down) === $ring->replicas("$key", 1, $down)[0] or print("wrong for $key\n");
    }
}
echo implode("\n", array_keys($seen)), "\n", json_encode($ring->replicas('key', 2, ['a', 'b', 'c'])), "\n";
?>
--EXPECT--
 down: abc
b1 down: abc
a down: bbc
zone=a down: bbc
[]
