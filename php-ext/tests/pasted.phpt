--TEST--
Lists in memory: holes are allowed, and pasted forms are warned of, once
--EXTENSIONS--
ketama
--FILE--
<?php
use Ketama\Ring;

require __DIR__ . '/common.inc';
ini_set('error_log', $log = server_file(''));
echo json_encode(Ring::fromArray(array_diff(['a:1', 'b:1', 'c:1'], ['a:1']))->servers()), "\n";
foreach (['10.0.0.1:11211:3', 'tcp://user:secret@host:11211?weight=2', 'a:1,b:1', 'host:11211:tcp'] as $address) {
    Ring::fromArray([$address]);
    echo json_encode(Ring::fromArray([$address])->warnings()), "\n";
}
echo count(file($log)), "\n";
?>
--EXPECTF--
{"b:1":1,"c:1":1}
["%s write \"10.0.0.1:11211 3\", which moves keys"]
["the whole URL is taken for the address; to agree with the client write \"host:11211 2\", which moves keys"]
["%sone server a line%s"]
[]
3
