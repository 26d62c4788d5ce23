package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
)

// A Network is an Ethernet on loopback, with one guest and one neighbour that
// can call the guest's SSH port. The neighbour is the user-mode network stack
// of a QEMU that runs no machine. Nothing leads out of it.
type Network struct {
	cards *portGroup
	// ssh is the loopback address that the neighbour forwards to the guest.
	ssh string
}

// StartNetwork starts the network on which a guest should have address.
func StartNetwork(t T, address netip.Prefix, vlan VLAN) *Network {
	t.Helper()
	cards, neighbour := newPortGroup(t), newPortGroup(t)
	go cards.forward(neighbour, vlan.untag)
	go neighbour.forward(cards, vlan.tag)

	free, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	n := &Network{cards: cards, ssh: free.Addr().String()}
	Must(t, free.Close())
	log := filepath.Join(TempDir(t), "neighbour.log")
	ShowOnFailure(t, "the guest's neighbour", log)
	qemu := Background(t, exec.Command("qemu-system-x86_64", "-machine", "none", "-nodefaults", "-display", "none",
		"-netdev", fmt.Sprintf("user,id=stack,restrict=on,ipv6=off,net=%s,hostfwd=tcp:%s-%s:22", address.Masked(), n.ssh, address.Addr()),
		"-netdev", "socket,id=cable,connect="+neighbour.listener.Addr().String(),
		"-netdev", "hubport,id=a,hubid=0,netdev=stack", "-netdev", "hubport,id=b,hubid=0,netdev=cable"), log)
	// Otherwise a neighbour that is not there would pass for a silent guest.
	Eventually(t, "the guest's neighbour", func() bool {
		if qemu.Exited() {
			t.Fatalf("the guest's neighbour exited")
		}
		conn, err := net.Dial("tcp", n.ssh)
		return err == nil && conn.Close() == nil
	})
	return n
}

// Card returns the XML of a network card that is plugged into n.
func (n *Network) Card(model, mac string) string {
	return fmt.Sprintf(`<interface type='client'><source address='127.0.0.1' port='%d'/>
		<mac address='%s'/><model type='%s'/><rom enabled='no'/></interface>`, n.cards.tcpPort(), mac, model)
}

// HostKey returns the SSH host key of one algorithm that the guest presents
// to its neighbour within limit. It never logs in.
func (n *Network) HostKey(algorithm string, limit time.Duration) (ssh.PublicKey, error) {
	conn, err := net.Dial("tcp", n.ssh)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(limit))
	keys := make(chan ssh.PublicKey, 1)
	_, _, _, err = ssh.NewClientConn(conn, n.ssh, &ssh.ClientConfig{
		HostKeyAlgorithms: []string{strings.Replace(algorithm, ssh.KeyAlgoRSA, ssh.KeyAlgoRSASHA256, 1)},
		// It is called once the guest has proved that it holds the key.
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			keys <- key
			return errors.New("the key is all that was wanted")
		},
	})
	if len(keys) == 0 {
		return nil, err
	}
	return <-keys, nil
}
