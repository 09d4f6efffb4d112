// As ask.php, for gomemcache. The addresses must be numeric.
package main

import (
	"bufio"
	"fmt"
	"os"

	"github.com/bradfitz/gomemcache/memcache"
)

func main() {
	var addresses []string
	for i := 3; i < len(os.Args); i += 2 {
		addresses = append(addresses, os.Args[i])
	}
	var list memcache.ServerList
	if err := list.SetServers(addresses...); err != nil {
		panic(err)
	}
	for keys := bufio.NewScanner(os.Stdin); keys.Scan(); {
		server, _ := list.PickServer(keys.Text())
		fmt.Println(server)
	}
}
