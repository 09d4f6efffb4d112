--TEST--
The fingerprint is the start of the MD5 that the manual defines
--EXTENSIONS--
ketama
--FILE--
<?php
var_dump(Ketama\Ring::fromArray(['a:1'])->fingerprint() === substr(md5("up planned hash=md5\n4294967295\ta:1\t\n"), 0, 16));
?>
--EXPECT--
bool(true)
