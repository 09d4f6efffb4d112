--TEST--
Warnings reach the error log once for each content, and raise nothing
--EXTENSIONS--
ketama
--FILE--
<?php
require __DIR__ . '/common.inc';
ini_set('error_log', $log = server_file(''));
set_error_handler(fn () => print("raised\n"));
$path = server_file("a:1 600\nb:1 300");
ketama_roll($path);
ketama_roll($path);
echo Ketama\Ring::fromFile($path)->warnings()[0], "\n";
file_put_contents($path, "a:1 700 \nb:1 300");
ketama_roll($path);
readfile($log);
?>
--EXPECTF--
%s: line 2: "300" is read as weight 30%s
[%s] ketama: %s: line 2: "300" is read as weight 30%s
[%s] ketama: %s: line 1: "700 " is read as weight 70%s
[%s] ketama: %s: line 2: "300" is read as weight 30%s
