--TEST--
Ketama\Ring
--EXTENSIONS--
ketama
--FILE--
<?php
use Ketama\Ring;

echo Ring::fromArray(['127.0.0.1:11211' => 600, '127.0.0.1:11212' => '400'])->lookup('test'), "\n";
$ring = Ring::fromArray(['a:1', 'b:1', 'c:1'], dialect: 'stable');
echo json_encode([$ring->servers(), $ring->warnings(), $ring->group([])]), "\n";

// In a stable ring, skipping a server equals removing it.
$without = Ring::fromArray(['a:1', 'c:1'], 'stable');
$keys = [...range(1, 300), ...array_map(fn ($n) => "same\0$n", range(1, 300))];
$groups = [];
foreach ($keys as $key) {
    $groups[$ring->lookup($key)][] = $key;
    $live = array_values(array_diff($ring->replicas($key, 9), ['b:1']));
    if ($live !== $without->replicas($key, 2) || $ring->lookup($key, down: ['b:1', 'gone:1']) !== $live[0]) {
        echo "wrong for $key\n";
    }
}
var_dump($ring->group($keys) === $groups, $ring->group($keys, ['b:1']) === $without->group($keys));
var_dump(count($ring->group(array_slice($keys, 300))), $ring == $without);
echo json_encode(Ring::fromArray(['a:1', 'b:1', 'a:1'])->servers()), "\n";
?>
--EXPECT--
127.0.0.1:11211
[{"a:1":40,"b:1":40,"c:1":40},[],[]]
bool(true)
bool(true)
int(3)
bool(false)
{"a:1":2,"b:1":1}
