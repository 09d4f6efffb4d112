--TEST--
Misuse throws, and never crashes
--EXTENSIONS--
ketama
--FILE--
<?php
use Ketama\Ring;

require __DIR__ . '/common.inc';
$ring = Ring::fromArray(['a:1' => 1]);
show_failure(fn () => new Ring());
show_failure(fn () => clone $ring);
show_failure(fn () => serialize($ring));
show_failure(fn () => (new ReflectionClass(Ring::class))->newInstanceWithoutConstructor());
show_failure(fn () => Ring::fromArray([]));
show_failure(fn () => Ring::fromArray(['a:1' => 1.5]));
show_failure(fn () => Ring::fromArray([10 => '600', 20 => '300']));
show_failure(fn () => Ring::fromArray(['a:1' => -1]));
show_failure(fn () => Ring::fromArray(["a\0b" => 1]));
show_failure(fn () => Ring::fromArray(['a:1'], 'nope'));
show_failure(fn () => $ring->lookup('key', ['a:1']));
show_failure(fn () => $ring->lookup('key', [null]));
show_failure(fn () => $ring->group(range(1, 600), ['a:1']));
show_failure(fn () => $ring->group(['key', []]));
show_failure(fn () => $ring->replicas('key', 0));

$continuum = ketama_roll(server_file(TWO_SERVERS));
ob_start(fn ($text) => is_resource($continuum) && ketama_destroy($continuum) ? '' : $text, 1);
show_failure(fn () => ketama_print_continuum($continuum));
?>
--EXPECTF--
Error: Call to private Ketama\Ring::__construct() from global scope
Error: Trying to clone an uncloneable object of class Ketama\Ring
Exception: Serialization of 'Ketama\Ring' is not allowed
ReflectionException: %s
Ketama\Exception: %sNo valid server definitions
TypeError: %smust map addresses to integer weights, or list addresses
TypeError: %smust map addresses to integer weights, or list addresses
ValueError: %snegative weight%s
ValueError: %snull byte
Ketama\Exception: %sunknown dialect "nope"%s
Ketama\Exception: every server is down
TypeError: %s($down) must hold only strings and integers, null found
Ketama\Exception: every server is down
TypeError: %s($keys) must hold only strings and integers, array found
ValueError: %smust be greater than 0
Numpoints in continuum: 320
TypeError: ketama_print_continuum(): supplied resource is not a valid ketama continuum resource
