# The OpenWrt package of the agent. The feed reads this through airlease-agent/Makefile, and `make package`
# through ../build_package.py, which has the list of files for both. docs/openwrt.md says how to use either.
include $(TOPDIR)/rules.mk

DEPLOY:=$(CURDIR)/../..

PKG_NAME:=airlease-agent
PKG_VERSION:=$(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' $(DEPLOY)/../ap_agent/__init__.py)
PKG_RELEASE:=1
PKG_LICENSE:=Apache-2.0

PKG_FILE_DEPENDS:=$(DEPLOY) $(DEPLOY)/../ap_agent

include $(INCLUDE_DIR)/package.mk

define Package/airlease-agent
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Lease spare WiFi capacity to a mobile operator
  PKGARCH:=all
  DEPENDS:=+python3-light +python3-codecs +python3-logging +python3-openssl +python3-urllib \
    +python3-uuid +python3-paho-mqtt +openssl-util +iw +nftables-json +kmod-nft-bridge \
    +tc +ip +kmod-sched-cake +kmod-ifb
endef

define Package/airlease-agent/description
  Offers the capacity that the owner does not use in an operator's auction, and
  admits the operator's customers to a separate, shaped and isolated SSID.
endef

define Package/airlease-agent/conffiles
/etc/config/airlease
endef

define Build/Compile
	python3 -B $(DEPLOY)/build_package.py --tree $(PKG_BUILD_DIR)/root
endef

define Package/airlease-agent/install
	$(CP) $(PKG_BUILD_DIR)/root/. $(1)/
endef

define Package/airlease-agent/postinst
#!/bin/sh
sh "$${IPKG_INSTROOT}/usr/share/airlease/postinst"
endef

define Package/airlease-agent/prerm
#!/bin/sh
sh "$${IPKG_INSTROOT}/usr/share/airlease/prerm" || exit 1
endef

# The package's files have gone by now, so this cannot be one of them. rpcd drops their object as it reloads.
define Package/airlease-agent/postrm
#!/bin/sh
[ -z "$${IPKG_INSTROOT}" ] && [ "$${PKG_UPGRADE}" != 1 ] || exit 0
rm -f /etc/uci-defaults/airlease /etc/config/airlease-opkg /etc/config/airlease.apk-new
rm -rf /var/run/airlease-agent /var/run/airlease-clock-set /tmp/luci-indexcache* /tmp/luci-modulecache
rmdir /usr/share/airlease 2>/dev/null
[ ! -e /etc/sysupgrade.conf ] ||
	sed -i -e '\,^/etc/airlease/$$,d' -e '\,^/etc/uci-defaults/airlease$$,d' /etc/sysupgrade.conf
if [ -x /etc/init.d/rpcd ] && /etc/init.d/rpcd running; then /etc/init.d/rpcd reload; fi
exit 0
endef
