<?php

declare(strict_types=1);

// The original's answer for this list: "test" goes to point 3454255383 of the first server.
const TWO_SERVERS = "127.0.0.1:11211\t600\n127.0.0.1:11212\t400\n";

function server_file(string $text): string
{
    $path = tempnam(sys_get_temp_dir(), 'ketama');
    file_put_contents($path, $text);
    register_shutdown_function(fn () => @unlink($path));
    return $path;
}

function show_failure(callable $action): void
{
    try {
        $action();
        echo "no failure\n";
    } catch (Throwable $thrown) {
        echo $thrown::class, ': ', $thrown->getMessage(), "\n";
    }
}
