# Builds o2o in the OpenWrt SDK, from the checkout that holds this file.
# In feeds.conf, after the packages feed: src-link o2o /PATH/TO/o2o/openwrt/feed

include $(TOPDIR)/rules.mk

O2O_SOURCE:=$(realpath $(CURDIR)/../../..)

PKG_NAME:=o2o
PKG_VERSION:=$(shell cat $(O2O_SOURCE)/packaging/VERSION)
PKG_RELEASE:=1

PKG_BUILD_DEPENDS:=golang/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

define Package/o2o
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=Hybrid SDN agent for OLSR mesh routers
  DEPENDS:=$(GO_ARCH_DEPENDS) +openvswitch
endef

define Package/o2o/description
  Lets an OpenFlow controller steer a mesh router's data traffic.
  OLSR carries the control channel, and takes over when the controller is gone.
endef

define Package/o2o/conffiles
/etc/config/o2o
endef

define Build/Prepare
	$(TAR) -C $(O2O_SOURCE) --exclude=./.git --exclude=./bin --exclude=./build --exclude=./dist --exclude=node_modules -cf - . | \
		$(TAR) -C $(PKG_BUILD_DIR) -xf -
endef

define Build/Compile
	cd $(PKG_BUILD_DIR) && export $(GO_PKG_VARS) CGO_ENABLED=0 GOFLAGS=-modcacherw && \
		packaging/patch-modules && \
		GOROOT=$(PKG_BUILD_DIR)/build/cross/goroot go build -modfile=build/cross/go.mod -overlay=build/cross/overlay.json \
			-trimpath -buildvcs=false -tags urfave_cli_no_docs \
			-ldflags '-s -w -X main.version=$(PKG_VERSION)' -o build/o2o ./cmd/o2o && \
		packaging/notices build/o2o >build/NOTICES
endef

define Package/o2o/install
	$(INSTALL_DIR) $(1)/usr/sbin $(1)/usr/share/licenses/o2o
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/build/NOTICES $(1)/usr/share/licenses/o2o/
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/build/o2o $(1)/usr/sbin/
	$(CP) $(PKG_BUILD_DIR)/openwrt/files/. $(1)/
endef

define Package/o2o/postinst
#!/bin/sh
if [ -z "$${IPKG_INSTROOT}" ]; then
	[ ! -x /etc/init.d/rpcd ] || /etc/init.d/rpcd reload
	# apk leaves the old program running through an upgrade.
	if /etc/init.d/o2o running; then /etc/init.d/o2o restart; fi
	/etc/init.d/o2o-rollback start
fi
exit 0
endef

define Package/o2o/prerm
#!/bin/sh
[ -n "$${IPKG_INSTROOT}" ] || [ "$${PKG_UPGRADE}" = 1 ] || o2o setup --undo
endef

$(eval $(call BuildPackage,o2o))
