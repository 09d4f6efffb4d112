--TEST--
The recorded answers of the original and of the other clients
--EXTENSIONS--
ketama
--SKIPIF--
<?php is_dir(__DIR__ . '/../../tests/vectors') or die('skip the vectors are in tests/vectors of the whole project'); ?>
--FILE--
<?php
$vectors = __DIR__ . '/../../tests/vectors';
$rows = fn ($path) => array_map(fn ($line) => explode("\t", $line), file($path, FILE_IGNORE_NEW_LINES));
$checked = 0;
$lists = preg_grep('~/release-[^/]*/[^/]*$~', glob("$vectors/*/*.tsv"), PREG_GREP_INVERT);
foreach ($lists as $answers) {
    $servers = substr($answers, 0, -3) . 'servers';
    [$continuum, $ring, $groups] = [ketama_roll($servers), Ketama\Ring::fromFile($servers), []];
    foreach ($rows($answers) as [$key, $address]) {
        $groups[$address][] = $key;
        if (ketama_get_server($key, $continuum)['ip'] !== $address || $ring->lookup($key) !== $address) {
            echo "$answers: $key\n";
        }
    }
    $checked += $ring->group(array_column($rows($answers), 0)) === $groups;
}
var_dump($checked > 60 && $checked === count($lists));
foreach ($rows("$vectors/libketama/continuums.txt") as [$case, , $digest]) {
    ob_start();
    ketama_print_continuum(ketama_roll("$vectors/libketama/$case.servers"));
    echo hash('sha256', ob_get_clean()) === $digest ? '.' : $case;
}
?>
--INI--
error_log=/dev/null
--EXPECT--
bool(true)
...........
