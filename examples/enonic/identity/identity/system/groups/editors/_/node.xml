<node><id>group:system:editors</id><childOrder>_ts DESC</childOrder><nodeType>default</nodeType><timestamp>2023-01-09T10:00:00Z</timestamp>
<permissions>
<principal key="role:system.admin">
<allow type="array"><value>READ</value></allow>
<deny type="array"></deny></principal>
</permissions><data><string name="principalType">GROUP</string><string name="userStoreKey">system</string><string name="member">user:system:ann</string></data><indexConfigs><defaultConfig><enabled>true</enabled></defaultConfig></indexConfigs></node>
