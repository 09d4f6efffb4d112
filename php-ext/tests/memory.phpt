--TEST--
Memory is flat over 100,000 cycles
--EXTENSIONS--
ketama
--FILE--
<?php
require __DIR__ . '/common.inc';
$path = server_file(TWO_SERVERS);
$resident_kib = fn () => (int) explode('VmRSS:', file_get_contents('/proc/self/status'))[1];
for ($cycle = -1000; $cycle < 100000; $cycle++) {
    if ($cycle === 0) {
        [$heap, $resident] = [memory_get_usage(), $resident_kib()];
    }
    // The runner's time limit is for silence, so this keeps a busy machine from failing the test.
    echo $cycle % 1000 ? '' : '.';
    ketama_get_server($cycle, $continuum = ketama_roll($path));
    $cycle % 2 && ketama_destroy($continuum);
    $ring = $cycle % 10 ? Ketama\Ring::fromFile($path) : Ketama\Ring::fromArray(['a:1' => 1, 'a:2' => 1]);
    [$ring->lookup($cycle, ['a:1']), $ring->group([$cycle, "k$cycle"], ['a:1']), $ring->replicas($cycle, 2)];
    [$ring->servers(), $ring->warnings()];
    try {
        $cycle % 2 ? $ring->group([$cycle, null], ['a:1']) : ketama_roll("missing-$cycle");
    } catch (Throwable) {
    }
}
echo "\n";
var_dump(memory_get_usage() - $heap < 4096, $resident_kib() - $resident < 1024);
?>
--EXPECTF--
%r\.{101}%r
bool(true)
bool(true)
