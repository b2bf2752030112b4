# An OpenWrt package of the agent. docs/agent.md says how to build it.
include $(TOPDIR)/rules.mk

PKG_NAME:=airlease-agent
PKG_VERSION:=0.1.0
PKG_RELEASE:=1
PKG_LICENSE:=Apache-2.0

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
/etc/airlease/
endef

define Build/Compile
	python3 $(CURDIR)/../build_agent.py $(PKG_BUILD_DIR)/airlease-agent
endef

define Package/airlease-agent/install
	$(INSTALL_DIR) $(1)/usr/bin $(1)/usr/sbin $(1)/etc/init.d $(1)/etc/config $(1)/etc/hotplug.d/ntp
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/airlease-agent $(1)/usr/bin/
	$(INSTALL_BIN) ./files/airlease-setup $(1)/usr/sbin/
	$(INSTALL_BIN) ./files/airlease.init $(1)/etc/init.d/airlease
	$(INSTALL_CONF) ./files/airlease.config $(1)/etc/config/airlease
	$(INSTALL_DIR) $(1)/usr/share/airlease
	$(INSTALL_DATA) ./files/airlease.config $(1)/usr/share/airlease/example.config
	$(INSTALL_DATA) ./files/ntp.hotplug $(1)/etc/hotplug.d/ntp/50-airlease
endef

define Package/airlease-agent/prerm
#!/bin/sh
[ -n "$${IPKG_INSTROOT}" ] || [ "$${PKG_UPGRADE}" = 1 ] || /usr/sbin/airlease-setup remove
exit 0
endef

$(eval $(call BuildPackage,airlease-agent))
