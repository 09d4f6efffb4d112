--TEST--
A failed roll throws, and ends the script if nothing catches it
--EXTENSIONS--
ketama
--FILE--
<?php
require __DIR__ . '/common.inc';
show_failure(fn () => ketama_roll(server_file("a:1 1\nb:1 lots\n")));
echo ketama_error(), "\n";
show_failure(fn () => ketama_roll(server_file(TWO_SERVERS) . "\0.txt"));
Ketama\Ring::fromArray(['a:1']);
var_dump(ketama_error());
ketama_roll('/no/such/file');
echo "not reached\n";
?>
--EXPECTF--
Ketama\Exception: unable to create Ketama continuum: weight "lots" is not a number%s(line 2 in %s)
weight "lots" is not a number%s(line 2 in %s)
ValueError: ketama_roll(): Argument #1 ($filename) must not contain any null bytes
string(0) ""

Fatal error: Uncaught Ketama\Exception: unable to create Ketama continuum: %sNo such file%s
Stack trace:
%a
  thrown in %s on line %d
