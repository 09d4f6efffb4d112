--TEST--
Paths follow the working directory, moved links and open_basedir
--EXTENSIONS--
ketama
--FILE--
<?php
require __DIR__ . '/common.inc';
$outside = server_file("outside:1 1\n");
mkdir($directory = __DIR__ . '/paths.tmp');
chdir($directory);
file_put_contents('old', "old:1 1\n");
file_put_contents('new', "new:1 1\n");
symlink($outside, 'escape');
foreach (['old', 'new'] as $target) {
    // Not PHP's symlink(), which would clear the cache that must not be relied on.
    exec("ln -sfn $target current");
    realpath('current');
    echo ketama_get_server('key', ketama_roll('current'))['ip'], "\n";
}
ini_set('open_basedir', $directory);
echo Ketama\Ring::fromFile('./old')->lookup('key'), "\n";
show_failure(fn () => ketama_roll($outside));
show_failure(fn () => ketama_roll('../missing'));
show_failure(fn () => Ketama\Ring::fromFile('escape'));
exec('rm ' . escapeshellarg($outside));
?>
--CLEAN--
<?php
array_map('unlink', glob(__DIR__ . '/paths.tmp/*'));
@unlink(__DIR__ . '/paths.tmp/escape');
rmdir(__DIR__ . '/paths.tmp');
?>
--EXPECT--
old:1
new:1
old:1
Ketama\Exception: unable to create Ketama continuum: the server file is outside open_basedir
Ketama\Exception: unable to create Ketama continuum: the server file is outside open_basedir
Ketama\Exception: unable to create Ketama continuum: the server file is outside open_basedir
