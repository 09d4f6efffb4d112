<?php

// Does one thing to each of some users' sessions, and prints who was logged in: `read 0 400`.

ob_start();
[$action, $first, $count] = PHP_SAPI === 'cli' ? array_slice($argv, 1) : explode(',', $_SERVER['QUERY_STRING']);
$found = '';
for ($user = (int) $first; $user < $first + $count; $user++) {
    session_id(md5("visitor-$user"));
    $found .= session_start() ? (int) (($_SESSION['user'] ?? null) === $user) : 'L';
    if ($action === 'login') {
        $_SESSION = ['user' => $user, 'at' => hrtime(true)];
    }
    if (PHP_SAPI !== 'cli' && $action === 'visit') {
        // So that the test can tell when this visit has been carried.
        $_SESSION['seen'] = hrtime(true);
    }
    match ($action) {
        'logout' => session_destroy(),
        'read' => session_abort(),
        default => session_write_close(),
    };
}
echo $found;
