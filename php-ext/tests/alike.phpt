--TEST--
A ring from text, its shares, and zones in a list
--EXTENSIONS--
ketama
--FILE--
<?php
use Ketama\Ring;

// Each bucket is a quarter of the hashes.
echo json_encode(Ring::fromText("#ketama dialect=gomemcache\na:1\nb:1\na:1\nc:1\n")->shares()), "\n";
$listed = Ring::fromArray(['a:1', 'b:1', 'c:1'], zones: ['a:1' => 'x', 'b:1' => 'x']);
var_dump($listed->fingerprint() === Ring::fromText("#ketama dialect=libketama\na:1 zone=x\nb:1 zone=x\nc:1\n")->fingerprint());
var_dump($listed->fingerprint() === Ring::fromArray(['a:1', 'b:1', 'c:1'])->fingerprint());
echo $listed->lookup('key', down: ['x']), "\n";
foreach ([fn () => Ring::fromText(''), fn () => Ring::fromArray(['a:1'], zones: ['b:1' => 'x']), fn () => Ring::fromArray(['a:1'], zones: ['a:1' => 1])] as $misuse) {
    try {
        $misuse();
    } catch (Throwable $thrown) {
        echo $thrown::class, "\n";
    }
}
?>
--EXPECT--
{"a:1":0.5,"b:1":0.25,"c:1":0.25}
bool(true)
bool(false)
c:1
Ketama\Exception
ValueError
TypeError
