<?php

/** @generate-class-entries */

namespace {
    /** @return resource */
    function ketama_roll(string $filename)
    {
    }

    /** @param resource $continuum */
    function ketama_get_server(string $key, $continuum): array
    {
    }

    /** @param resource $continuum */
    function ketama_destroy($continuum): void
    {
    }

    /** @param resource $continuum */
    function ketama_print_continuum($continuum): void
    {
    }

    function ketama_error(): string
    {
    }
}

namespace Ketama {
    function attach(\Memcached $client, string $filename): void
    {
    }

    function status(?\Memcached $client = null): array
    {
    }

    class Exception extends \RuntimeException
    {
    }

    /**
     * @strict-properties
     * @not-serializable
     */
    final class Ring
    {
        private function __construct()
        {
        }

        public static function fromFile(string $filename): Ring
        {
        }

        public static function fromArray(array $servers, string $dialect = "libketama", array $zones = []): Ring
        {
        }

        public static function fromText(string $text): Ring
        {
        }

        public function lookup(string $key, array $down = []): string
        {
        }

        public function group(array $keys, array $down = []): array
        {
        }

        public function replicas(string $key, int $count, array $down = []): array
        {
        }

        public function servers(): array
        {
        }

        public function shares(): array
        {
        }

        public function fingerprint(): string
        {
        }

        public function warnings(): array
        {
        }
    }
}
