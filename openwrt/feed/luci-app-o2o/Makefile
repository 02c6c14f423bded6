# Packs o2o's pages for LuCI in the OpenWrt SDK, from the checkout that holds this file.

include $(TOPDIR)/rules.mk

O2O_SOURCE:=$(realpath $(CURDIR)/../../..)

PKG_NAME:=luci-app-o2o
PKG_VERSION:=$(shell cat $(O2O_SOURCE)/packaging/VERSION)
PKG_RELEASE:=1

include $(INCLUDE_DIR)/package.mk

define Package/luci-app-o2o
  SECTION:=luci
  CATEGORY:=LuCI
  SUBMENU:=3. Applications
  TITLE:=Status and settings of o2o
  DEPENDS:=+luci-base +o2o
  PKGARCH:=all
endef

define Build/Compile
endef

define Package/luci-app-o2o/install
	$(CP) $(O2O_SOURCE)/openwrt/luci/files/. $(1)/
endef

define Package/luci-app-o2o/postinst
#!/bin/sh
[ -n "$${IPKG_INSTROOT}" ] || /etc/init.d/rpcd reload
exit 0
endef

$(eval $(call BuildPackage,luci-app-o2o))
