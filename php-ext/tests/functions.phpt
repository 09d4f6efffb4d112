--TEST--
The original's five functions
--EXTENSIONS--
ketama
--FILE--
<?php
require __DIR__ . '/common.inc';
$continuum = ketama_roll(filename: server_file(TWO_SERVERS));
var_dump(get_resource_type($continuum), ketama_error(), ketama_get_server(key: 'test', continuum: $continuum));
var_dump(ketama_get_server("test\0more", $continuum) === ketama_get_server('test', $continuum));
var_dump(ketama_get_server(42, $continuum) === ketama_get_server('42', $continuum));

$host = str_repeat('long.', 40) . 'example:11211';
var_dump(ketama_get_server('key', ketama_roll(server_file("$host 1\n")))['ip'] === $host);

ketama_destroy($continuum);
show_failure(fn () => ketama_get_server('key', $continuum));
show_failure(fn () => ketama_destroy($continuum));
show_failure(fn () => ketama_print_continuum(STDIN));
show_failure(fn () => ketama_get_server('key', null));
(new ReflectionExtension('ketama'))->info();
?>
--EXPECTF--
string(16) "ketama continuum"
string(0) ""
array(2) {
  ["point"]=>
  int(3454255383)
  ["ip"]=>
  string(15) "127.0.0.1:11211"
}
bool(true)
bool(true)
bool(true)
TypeError: ketama_get_server(): supplied resource is not a valid ketama continuum resource
TypeError: ketama_destroy(): supplied resource is not a valid ketama continuum resource
TypeError: ketama_print_continuum(): supplied resource is not a valid ketama continuum resource
TypeError: ketama_get_server(): Argument #2 ($continuum) must be of type resource, null given

ketama

ketama support => enabled
Extension version => %d.%d.%d
Library version => %d.%d.%d
php-memcached => the memcached extension is not loaded
